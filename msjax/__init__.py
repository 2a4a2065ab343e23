"""Identify continuous-time MIMO linear systems from multisine experiments."""
