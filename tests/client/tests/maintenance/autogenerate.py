"""Lets Alembic migrate the table t to the model below, and prints the kinds of change that it found."""

import sys

import psycopg2
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata, produce_migrations, render_python_code
from alembic.migration import MigrationContext
from alembic.operations import Operations

models = sa.MetaData()
sa.Table(
    "t",
    models,
    sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("region", sa.String(2)),
    sa.Column("amount", sa.Numeric),
    sa.Column("note", sa.Text),
)
engine = sa.create_engine("postgresql+psycopg2://", creator=lambda: psycopg2.connect(sys.argv[1]))
with engine.begin() as connection:
    context = MigrationContext.configure(connection, opts={"compare_type": True})
    changes = compare_metadata(context, models)
    print(*sorted(change[0][0] if isinstance(change, list) else change[0] for change in changes))
    migration = render_python_code(produce_migrations(context, models).upgrade_ops)
    exec("if True:\n    " + migration, {"op": Operations(context), "sa": sa})
