"""What both libraries use and is not numerics."""
