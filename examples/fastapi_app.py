"""A FastAPI application that shares its transaction with the bus, and mounts the service's endpoints.

DATABASE_URL names the database that config.toml uses, as in postgresql+asyncpg://localhost/orders.

    DATABASE_URL=... API_TOKEN=... uvicorn --factory examples.fastapi_app:from_environment
"""

import os
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException, Request
from pydantic import BaseModel, Field
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from bus import Bus, ConcurrencyException
from bus.http import asgi_app
from handlers.orders.order import Order, OrderPlaced
from handlers.orders.ship_order import NotifyCustomer


class Table(DeclarativeBase):
    pass


class UsedVoucher(Table):
    __tablename__ = "used_vouchers"

    code: Mapped[str] = mapped_column(primary_key=True)
    order_id: Mapped[str]


class Checkout(BaseModel):
    order_id: str = Field(pattern=r"^[\w-]{1,64}$")
    customer: str
    items: list[str] = Field(min_length=1)
    voucher: str = Field(pattern=r"^\w{1,64}$")


def create_app(bus: Bus, engine: AsyncEngine, token: str) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_app: FastAPI) -> AsyncIterator[None]:
        async with engine.begin() as connection:
            await connection.run_sync(Table.metadata.create_all)
        async with bus:
            yield
        await engine.dispose()

    async def authenticate(request: Request) -> None:
        if not secrets.compare_digest(request.headers.get("authorization", "").encode(), f"Bearer {token}".encode()):
            raise HTTPException(401, "Send the API token", {"WWW-Authenticate": "Bearer"})

    async def database() -> AsyncIterator[AsyncSession]:
        async with AsyncSession(engine) as db:
            yield db

    app = FastAPI(lifespan=lifespan, dependencies=[Depends(authenticate)])
    # The dependencies above do not reach into a mount, so it is given the same check.
    app.mount("/api", asgi_app(bus, authenticate=authenticate))

    @app.post("/checkout", status_code=204)
    async def checkout(form: Checkout, db: Annotated[AsyncSession, Depends(database)]) -> None:
        """The voucher's row, the order's event and the notice commit together, or none of them does."""
        try:
            async with db.begin(), bus.session(connection=db) as session:
                session.events.start_stream(Order, form.order_id, OrderPlaced(form.customer, form.items))
                session.send(NotifyCustomer(form.customer, f"Order {form.order_id} has been placed"))
                await session.save_changes()
                db.add(UsedVoucher(code=form.voucher, order_id=form.order_id))
        except ConcurrencyException:
            raise HTTPException(409, "That order has already been placed") from None
        except IntegrityError:
            raise HTTPException(409, "That voucher has already been used") from None

    return app


def from_environment() -> FastAPI:
    return create_app(Bus.from_config(), create_async_engine(os.environ["DATABASE_URL"]), os.environ["API_TOKEN"])
