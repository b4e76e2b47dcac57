"""Whether a frame's data agree with what is said of them."""
