"""Databases that hold an Arrow table and run a query on it. PostgreSQL and Spark are for `make test-warehouses`."""

import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path

import duckdb
import pyarrow as pa

TABLE = "some rows"


def _quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _by_name(cursor):
    return dict(zip([column[0] for column in cursor.description], zip(*cursor.fetchall(), strict=True), strict=True))


@contextmanager
def in_duckdb():
    def run(table, query):
        connection.register(TABLE, table)
        return pa.table(connection.sql(query)).to_pydict()

    settings = {"autoinstall_known_extensions": False, "threads": 1}
    with duckdb.connect(config=settings) as connection:
        connection.execute("SET TimeZone = 'Pacific/Auckland'")
        yield run


@contextmanager
def in_sqlite():
    def stored(value):
        if isinstance(value, timedelta):
            return value.total_seconds()
        if isinstance(value, Decimal):
            return float(value)
        return value.isoformat() if isinstance(value, date) else value

    def run(table, query):
        with closing(sqlite3.connect(":memory:")) as connection:
            connection.execute(f"CREATE TABLE {_quoted(TABLE)} ({', '.join(map(_quoted, table.column_names))})")
            rows = [list(map(stored, row.values())) for row in table.to_pylist()]
            connection.executemany(f"INSERT INTO {_quoted(TABLE)} VALUES ({', '.join('?' * len(rows[0]))})", rows)
            return _by_name(connection.execute(query))

    yield run


def _postgres_type(kind):
    if pa.types.is_timestamp(kind):
        return "timestamptz" if kind.tz else "timestamp"
    names = {"double": "float8", "int64": "bigint", "bool": "boolean", "date32[day]": "date"}
    names |= {"float": "real", "int8": "smallint", "decimal128(6, 2)": "numeric(6, 2)"}
    return "interval" if pa.types.is_duration(kind) else names.get(str(kind), "text")


@contextmanager
def _postgres_server():
    """It listens on a socket in its own folder, and on no network. PostgreSQL refuses to run as root."""
    programs = Path(subprocess.check_output(["pg_config", "--bindir"], text=True).strip())
    with tempfile.TemporaryDirectory() as folder:
        user = "postgres" if Path(folder).owner() == "root" else None
        if user:
            shutil.chown(folder, user)

        def control(program, *arguments):
            command = [programs / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)

        control("initdb", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--no-locale")
        control("pg_ctl", "-w", "-l", f"{folder}/log", "-o", f"-k {folder} -c listen_addresses=", "start")
        try:
            yield folder
        finally:
            control("pg_ctl", "-w", "-m", "immediate", "stop")


@contextmanager
def in_postgres():
    import psycopg

    def run(table, query):
        columns = ", ".join(f"{_quoted(field.name)} {_postgres_type(field.type)}" for field in table.schema)
        connection.execute(f"DROP TABLE IF EXISTS {_quoted(TABLE)}")
        connection.execute(f"CREATE TABLE {_quoted(TABLE)} ({columns})")
        with connection.cursor().copy(f"COPY {_quoted(TABLE)} FROM STDIN") as copy:
            for row in table.to_pylist():
                copy.write_row(list(row.values()))
        return _by_name(connection.execute(query))

    with _postgres_server() as folder, psycopg.connect(host=folder, user="postgres", autocommit=True) as connection:
        connection.execute("SET TIME ZONE 'Pacific/Auckland'")
        yield run


@contextmanager
def in_spark():
    from pyspark.sql import SparkSession

    def run(table, query):
        spark.createDataFrame(table).createOrReplaceTempView(f"`{TABLE}`")
        return spark.sql(query).toArrow().to_pydict()

    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.session.timeZone": "UTC",
            "spark.sql.warehouse.dir": folder,
        }
        spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
        try:
            yield run
        finally:
            spark.stop()


ENGINES = {"duckdb": in_duckdb, "sqlite": in_sqlite, "postgres": in_postgres, "spark": in_spark}
