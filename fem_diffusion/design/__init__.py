"""The precision to expect of a planned study."""
