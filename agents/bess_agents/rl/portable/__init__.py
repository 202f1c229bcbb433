"""Policies that carry over to other packs: what they see, how they act, and how they are rewarded."""
