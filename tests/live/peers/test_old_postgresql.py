"""The state of release 0.2, and the page's queries, on PostgreSQL."""

from ..old_state import carries_on_from_release_0_2, unpack
from .test_postgresql import database, pytestmark  # noqa: F401


def test_a_database_of_release_0_2_opens_with_its_whole_history(database, rig):  # noqa: F811
    with database.engine.begin() as connection:
        connection.exec_driver_sql(unpack(rig, "postgresql.sql").read_text())
    carries_on_from_release_0_2(rig, state_env="DATABASE_URL")
