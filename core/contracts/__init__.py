"""What plugins implement, one module per group of contracts."""
