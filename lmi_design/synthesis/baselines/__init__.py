"""What the method is measured against: a nonlinear program, and watermarks."""
