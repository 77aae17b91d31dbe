"""Works out a first config from a sample of records, for `sketchd init`."""
