"""Other people's topics and keys, read through a point map and told as Gridmend's messages."""
