"""What a file holds, and the symptoms of reading it in the wrong layout."""
