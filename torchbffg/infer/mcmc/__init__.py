"""The samplers, and running several chains of one."""
