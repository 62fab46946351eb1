"""From the modules of a service to plans, and from a plan and a message to a committed unit of work."""
