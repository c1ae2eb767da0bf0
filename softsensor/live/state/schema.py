"""The tables of the state database. Every time is in microseconds since 1970 in UTC."""

import sqlalchemy as sa

# Format 2 added the tables of outputs and statuses, so claiming an older database only has to make them.
FORMAT = 2

metadata = sa.MetaData()
_Moment = sa.BigInteger
# SQLite numbers rows by itself only in a column that is declared INTEGER.
_Serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")

# The format, the mark of the last commit, and the last status.
meta = sa.Table(
    "softsensor_meta",
    metadata,
    sa.Column("key", sa.Text, primary_key=True),
    sa.Column("value", sa.Text, nullable=False),
)
# A sensor's state is its snapshot, followed by the events in its journal.
snapshots = sa.Table(
    "softsensor_snapshots",
    metadata,
    sa.Column("sensor", sa.Text, primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)
journal = sa.Table(
    "softsensor_journal",
    metadata,
    sa.Column("sensor", sa.Text, primary_key=True),
    sa.Column("number", sa.BigInteger, primary_key=True),
    sa.Column("event", sa.Text, nullable=False),
)
estimates = sa.Table(
    "softsensor_estimates",
    metadata,
    sa.Column("sensor", sa.Text, nullable=False),
    sa.Column("target", sa.Text, nullable=False),
    sa.Column("time", _Moment, nullable=False, index=True),
    *(sa.Column(name, sa.Double) for name in ("estimate", "lower", "upper", "bias")),
    sa.Column("standby", sa.Boolean, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
    sa.Index("ix_softsensor_estimates_sensor", "sensor", "target", "time"),
)
# The values that went to the plant, or would have with --write.
outputs = sa.Table(
    "softsensor_outputs",
    metadata,
    sa.Column("sensor", sa.Text, nullable=False),
    sa.Column("target", sa.Text, nullable=False),
    sa.Column("time", _Moment, nullable=False, index=True),
    sa.Column("value", sa.Double, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Index("ix_softsensor_outputs_sensor", "sensor", "target", "time"),
)
# The status that went with them. Each row holds until the sensor's next.
statuses = sa.Table(
    "softsensor_statuses",
    metadata,
    sa.Column("id", _Serial, primary_key=True),
    sa.Column("sensor", sa.Text, nullable=False),
    sa.Column("time", _Moment, nullable=False),
    *(sa.Column(name, sa.Text, nullable=False) for name in ("status", "reason")),
    sa.Column("written", sa.Boolean, nullable=False),
    sa.Column("by_hand", sa.JSON, nullable=False),
    sa.Index("ix_softsensor_statuses_sensor", "sensor", "time"),
)
results = sa.Table(
    "softsensor_results",
    metadata,
    *(sa.Column(name, sa.Text, primary_key=True) for name in ("sensor", "target", "sample_id")),
    sa.Column("sampled", _Moment, nullable=False),
    sa.Column("value", sa.Double),
    sa.Column("arrived", _Moment, nullable=False),
    *(sa.Column(name, sa.Text, nullable=False) for name in ("source", "reported", "outcome", "note")),
    sa.Column("estimate", sa.Double),
    *(sa.Column(name, sa.JSON, nullable=False) for name in ("by_model", "pending")),
)
# A change is asked for by adding a row without an outcome. The service fills that in when it has acted.
audit = sa.Table(
    "softsensor_audit",
    metadata,
    sa.Column("id", _Serial, primary_key=True),
    sa.Column("time", _Moment, nullable=False),
    *(sa.Column(name, sa.Text, nullable=False) for name in ("who", "sensor", "action")),
    sa.Column("arguments", sa.JSON, nullable=False),
    sa.Column("model", sa.Text),
    sa.Column("done", sa.Boolean, index=True),
    sa.Column("outcome", sa.Text),
    sqlite_autoincrement=True,
)
