"""Running a user's OpenDSS script safely, whatever machine it was written on."""
