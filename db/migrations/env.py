"""Alembic's entry point. It runs in the transaction that `Store` has begun, so a migration is whole or absent."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], version_table="roadfuse_version")
context.run_migrations()
