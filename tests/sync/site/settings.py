import os

from psycopg.conninfo import conninfo_to_dict

_options = conninfo_to_dict(os.environ["SITE_POSTGRES_URL"])
_postgres = {
    "ENGINE": "django.db.backends.postgresql",
    "NAME": _options.pop("dbname"),
    "OPTIONS": _options | {"options": f"-c search_path={os.environ['SITE_SCHEMA']}"},
}
DATABASES = {
    "default": _postgres | {"ATOMIC_REQUESTS": True},
    "bound": _postgres | {"OPTIONS": _postgres["OPTIONS"] | {"server_side_binding": True}},
    "sqlite": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"},
}
INSTALLED_APPS = [__package__]
ROOT_URLCONF = f"{__package__}.views"
ALLOWED_HOSTS = ["127.0.0.1"]
SECRET_KEY = "for tests"
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
