"""Monitors: what can be learnt of an error by watching a method's steps."""
