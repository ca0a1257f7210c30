"""`Result`, and what is done with one. Nothing here knows how its draws were made."""
