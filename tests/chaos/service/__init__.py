"""The service under test. Its events record enough for a checker to tell what each attempt saw and sent."""
