/** Every statement that the stores run. Each has an index that gives its rows in order. */

const RUN = `number, id, kernel, version, status, finished, seq, lower(hex(hash)) AS hash, created_at, updated_at, wake_at`

const list = (filter: string): string =>
  `SELECT ${RUN} FROM runs WHERE ${filter} number < ? ORDER BY number DESC LIMIT ?`

const due = (filter: string): string =>
  `SELECT id, wake_at FROM runs WHERE kernel = ? AND wake_at IS NOT NULL ${filter} ORDER BY wake_at, id LIMIT ?`

const finished = (filter: string): string =>
  `SELECT number, id FROM runs WHERE ${filter} finished = 1 AND updated_at < ? ORDER BY updated_at, number LIMIT ?`

export const queries = {
  insertRun: `INSERT INTO runs (kernel, version, status, finished, seq, hash, created_at, updated_at, wake_at, id)
    VALUES (?, ?, ?, ?, ?, unhex(?), ?, ?, ?, ?) ON CONFLICT (id) DO NOTHING RETURNING number`,
  updateRun: `UPDATE runs SET (kernel, version, status, finished, seq, hash, created_at, updated_at, wake_at)
    = (?, ?, ?, ?, ?, unhex(?), ?, ?, ?) WHERE id = ? AND seq = ? RETURNING number`,
  // SQLite rewrites the index of every column that is set, even to the same value, and most appends change none of them.
  advanceRun: `UPDATE runs SET (version, seq, hash, created_at, updated_at) = (?, ?, unhex(?), ?, ?)
    WHERE id = ? AND seq = ? AND kernel = ? AND status = ? AND finished = 0 AND wake_at IS NULL RETURNING number`,
  insertEvent: "INSERT INTO events (run, seq, time, type, hash, data) VALUES (?, ?, ?, ?, unhex(?), ?)",
  read: `SELECT seq, time, type, lower(hex(hash)) AS hash, data FROM events
    WHERE run = (SELECT number FROM runs WHERE id = ?) AND seq > ? ORDER BY seq LIMIT ?`,
  get: `SELECT ${RUN} FROM runs WHERE id = ?`,
  list: list(""),
  listByKernel: list("kernel = ? AND"),
  listByStatus: list("status = ? AND"),
  listByBoth: list("kernel = ? AND status = ? AND"),
  due: due(""),
  dueAfter: due("AND (wake_at, id) > (?, ?)"),
  finished: finished(""),
  finishedByKernel: finished("kernel = ? AND"),
  deleteRun: "DELETE FROM runs WHERE number = ?",
  deleteEvents: "DELETE FROM events WHERE run = ?",
  // Some releases of Node bind an empty array as NULL.
  saveSnapshot: "INSERT OR REPLACE INTO snapshots (run_id, seq, bytes) VALUES (?, ?, coalesce(?, x''))",
  trimSnapshots: `DELETE FROM snapshots
    WHERE run_id = ? AND seq < (SELECT seq FROM snapshots WHERE run_id = ? ORDER BY seq DESC LIMIT 1 OFFSET 1)`,
  latestSnapshot: "SELECT seq, bytes FROM snapshots WHERE run_id = ? AND seq <= ? ORDER BY seq DESC LIMIT 1",
  deleteSnapshots: "DELETE FROM snapshots WHERE run_id = ?"
} as const
