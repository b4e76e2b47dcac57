"""Pictures and videos, as other programs save and open them."""
