"""The explorer: one offline page in which a study's traces can be zoomed and picked."""
