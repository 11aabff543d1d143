"""Runs SQL in DuckDB for the benchmark: one statement a line in, one reply a line out.

The only argument is the database file. A reply is `error MESSAGE`, or `ok` followed by the
milliseconds from sending the text to having the rows, the number of rows, and the sum of the last column.
"""

import sys
import time
from decimal import Decimal

import duckdb


def reply(connection: duckdb.DuckDBPyConnection, sql: str) -> str:
    started = time.perf_counter()
    try:
        rows = connection.execute(sql).fetchall()
    except duckdb.Error as error:
        return "error " + " ".join(str(error).split())
    milliseconds = 1000 * (time.perf_counter() - started)
    total = sum(float(row[-1]) for row in rows if isinstance(row[-1], (int, float, Decimal)))
    return f"ok {milliseconds} {len(rows)} {total}"


def main() -> None:
    connection = duckdb.connect(sys.argv[1], config={"autoinstall_known_extensions": False})
    connection.execute("SET enable_progress_bar = false")
    print(duckdb.__version__, flush=True)
    for line in sys.stdin:
        print(reply(connection, line), flush=True)


if __name__ == "__main__":
    main()
