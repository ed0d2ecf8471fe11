"""The dashboard: static files that call the REST API from the browser."""

from fastapi import APIRouter

router = APIRouter(include_in_schema=False)
