"""The local problem, and the ways to obtain one."""
