"""Hand-written event-driven CPU kernels. They call generated scans for their neurons."""
