/** The Postgres tables, as a list of migrations. Never change a released migration: add another. */
import * as Effect from "effect/Effect"
import type { DatabaseOptions } from "./client.ts"
import { type Fault, newerSchema } from "./errors.ts"
import type { Session, Statement } from "./session.ts"

/** "SWAL", the first key of every advisory lock that a store takes. */
export const LOCK_CLASS = 0x5357414c

interface Migration {
  readonly name: string
  /** `schema` is quoted. */
  readonly statements: (schema: string) => ReadonlyArray<string>
}

/** Version n is the first n of these. Users' text is in columns of type bytea, encoded by `toBytes`. */
export const migrations: ReadonlyArray<Migration> = [
  {
    name: "runs, events, snapshots and checkpoints",
    statements: (schema) => [
      `CREATE TABLE ${schema}.seawall_runs (
        number bigint PRIMARY KEY,
        id bytea NOT NULL UNIQUE,
        kernel bytea NOT NULL,
        version bigint NOT NULL,
        status text COLLATE "C" NOT NULL,
        finished boolean NOT NULL,
        seq bigint NOT NULL,
        hash bytea NOT NULL,
        created_at bigint NOT NULL,
        updated_at bigint NOT NULL,
        wake_at bigint,
        finished_at bigint GENERATED ALWAYS AS (CASE WHEN finished THEN updated_at END) STORED
      ) WITH (fillfactor = 70)`,
      `CREATE SEQUENCE ${schema}.seawall_run_numbers OWNED BY ${schema}.seawall_runs.number`,
      `CREATE INDEX seawall_runs_by_kernel ON ${schema}.seawall_runs (kernel, number)`,
      `CREATE INDEX seawall_runs_by_status ON ${schema}.seawall_runs (status, number)`,
      `CREATE INDEX seawall_runs_by_kernel_status ON ${schema}.seawall_runs (kernel, status, number)`,
      `CREATE INDEX seawall_runs_due ON ${schema}.seawall_runs (kernel, wake_at, id) WHERE wake_at IS NOT NULL`,
      // Not on updated_at, which every append changes. An update that changes no indexed column touches no index.
      `CREATE INDEX seawall_runs_finished ON ${schema}.seawall_runs (finished_at, number) WHERE finished_at IS NOT NULL`,
      `CREATE TABLE ${schema}.seawall_events (
        run bigint NOT NULL,
        seq bigint NOT NULL,
        time bigint NOT NULL,
        token bigint NOT NULL,
        type bytea NOT NULL,
        hash bytea NOT NULL,
        data bytea NOT NULL,
        PRIMARY KEY (run, seq)
      )`,
      `CREATE TABLE ${schema}.seawall_snapshots (
        run_id bytea NOT NULL,
        seq bigint NOT NULL,
        data bytea NOT NULL,
        PRIMARY KEY (run_id, seq)
      )`,
      `CREATE TABLE ${schema}.seawall_checkpoints (
        name text COLLATE "C" PRIMARY KEY,
        token bigint NOT NULL,
        data bytea NOT NULL
      )`,
      // Uncompressed, so that a slice can be read without all that comes before it.
      `ALTER TABLE ${schema}.seawall_snapshots ALTER data SET STORAGE EXTERNAL`,
      `ALTER TABLE ${schema}.seawall_checkpoints ALTER data SET STORAGE EXTERNAL`
    ]
  }
]

/**
 * A condition for every statement, since a later release may migrate the tables at any time. Plain SQL cannot raise an
 * error, so this casts a string to boolean, which fails with a message that errors.ts recognizes.
 */
export const versionGuardFor = (schema: string): string => `(
  SELECT CASE WHEN max(version) > ${migrations.length}
    THEN ('seawall schema ' || max(version) || ' over ${migrations.length}')::boolean ELSE true END
  FROM ${schema}.seawall_migrations)`

const FIND = `SELECT name,
    EXISTS (SELECT FROM pg_namespace WHERE nspname = name) AS present,
    EXISTS (SELECT FROM pg_tables WHERE schemaname = name AND tablename = 'seawall_migrations') AS ours
  FROM (SELECT coalesce(
    $1::text,
    (SELECT nspname::text FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
      WHERE pg_class.oid = to_regclass('seawall_migrations')),
    current_schema()::text
  ) AS name) AS chosen`

const fault = (reason: Fault["reason"], problem: string) => Effect.fail<Fault>({ reason, problem })

const foreign = (why: string) =>
  fault("foreign", `has tables that are not Seawall's under Seawall's names, which were left as they are (${why}).`)

const findTables = Effect.fnUntraced(function* (session: Session, wanted: string | undefined) {
  const [found] = yield* session.select<{ name: string | null; present: boolean; ours: boolean }>([
    FIND,
    [wanted ?? null]
  ])
  if (!found?.name) return yield* fault("unavailable", "has no schema on its search path that this role may use.")
  const schema = `"${found.name.replaceAll('"', '""')}"`
  if (!found.ours) return { schema, present: found.present, version: 0 }
  const [row] = yield* session
    .select<{ version: unknown }>([`SELECT max(version) AS version FROM ${schema}.seawall_migrations`, []])
    .pipe(Effect.catch((error) => (error.state === "42703" ? foreign("seawall_migrations") : Effect.fail(error))))
  return { schema, present: true, version: Number(row?.version ?? 0) }
})

/** A migration may rewrite large tables, so it gets the timeout of a write of this size: about an hour. */
const MIGRATION_SIZE = 2 ** 32

/** Finds the tables, and applies the missing migrations atomically. Returns the name of their schema, quoted. */
export const setUp: (
  session: Session,
  options: DatabaseOptions,
  all?: ReadonlyArray<Migration>
) => Effect.Effect<string, Fault> = Effect.fnUntraced(function* (session, options, all = migrations) {
  const { readOnly = false, create = !readOnly } = options
  const { schema, present, version } = yield* findTables(session, options.schema)
  if (version === all.length) return schema
  if (version > all.length) return yield* Effect.fail(newerSchema(version, all.length))
  if (version === 0 && !create) {
    const problem = `has no Seawall tables in the schema ${schema}. Check the database and its search path.`
    return yield* fault("unavailable", problem)
  }
  if (readOnly) return yield* fault("readOnly", "has an older schema. Open it once for writing, which migrates it.")

  const table = `${schema}.seawall_migrations`
  const plain = (text: string): Statement => [text, []]
  const statements = [
    plain(`SELECT FROM pg_advisory_xact_lock(${LOCK_CLASS}, 0)`),
    // Even with IF NOT EXISTS, this needs a privilege that a role with a schema of its own may lack.
    ...(present ? [] : [plain(`CREATE SCHEMA IF NOT EXISTS ${schema}`)]),
    plain(`CREATE TABLE IF NOT EXISTS ${table} (version integer PRIMARY KEY, name text NOT NULL)`),
    // Every statement of a store reads this table, so older releases wait here and then see the new version.
    // This changes nothing, and takes the lock of LOCK TABLE, which before Postgres 18 is refused without a BEGIN.
    plain(`ALTER TABLE ${table} ALTER name SET NOT NULL`),
    ...all.slice(version).flatMap(({ name, statements }, index): ReadonlyArray<Statement> => [
      // This fails if another process has already applied the migration.
      [`INSERT INTO ${table} (version, name) VALUES ($1, $2)`, [version + index + 1, name]],
      ...statements(schema).map(plain)
    ])
  ]
  return yield* Effect.catch(
    Effect.as(session.commit(statements, version === 0 ? 0 : MIGRATION_SIZE), schema),
    Effect.fnUntraced(function* (error) {
      if ((yield* findTables(session, options.schema)).version > version) return yield* setUp(session, options, all)
      return yield* error.state === "42P07" ? foreign(`in the schema ${schema}`) : Effect.fail(error)
    })
  )
})
