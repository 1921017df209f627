"""The stages joined up: from a fitted model and some policies to a result document."""
