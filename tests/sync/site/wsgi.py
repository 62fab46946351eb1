import os

from django.core.wsgi import get_wsgi_application
from django.db import connection, transaction

os.environ["DJANGO_SETTINGS_MODULE"] = f"{__package__}.settings"
application = get_wsgi_application()

from tests.sync.site.views import sell  # noqa: E402

# Under --preload, the workers are thus forked from a process whose bus is open.
with transaction.atomic():
    sell("start")
connection.close()
