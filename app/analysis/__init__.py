"""The analyst's commands: stored runs replayed with changes, scored and compared."""
