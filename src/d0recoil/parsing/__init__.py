"""From columns, as files and coffea give them, to records. `events` has the public names."""
