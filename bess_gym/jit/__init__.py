"""How kernels are compiled and cached, and the number types that they compute with."""
