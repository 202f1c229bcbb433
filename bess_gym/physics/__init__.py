"""The compiled pack model. Private: the environments and the planners are its only callers."""
