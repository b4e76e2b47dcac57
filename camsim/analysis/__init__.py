"""What a raw frame tells about its sensor."""
