"""A Django project that sends messages. The test gives it its servers through the environment."""
