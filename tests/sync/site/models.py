from django.db import models


class Sale(models.Model):
    name = models.TextField()

    class Meta:
        db_table = "sales"
