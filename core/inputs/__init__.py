"""Reading a deployment and the files that it names. Units, time zones and spellings end here."""
