"""Several frames of one scene: bursts, video, colour with mono, and guides."""
