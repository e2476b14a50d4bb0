/** The data folder of a Postgres server for tests. */
import { execFile } from "node:child_process"
import { hash } from "node:crypto"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { promisify } from "node:util"

export const USER = "tester"
export const PASSWORD = "hush-7c1e-hush"

/** Postgres refuses to run as root. It needs no entry in /etc/passwd, but initdb does, and every system has this one. */
const NOBODY = process.platform === "darwin" ? 4294967294 : 65534
const isRoot = process.getuid?.() === 0
export const runAs = isRoot ? { uid: NOBODY, gid: NOBODY } : {}

/**
 * Where the work of initdb is kept. It suits one version, and one build of it. Only its owner can read it, and one
 * checkout may be tested both in a container, as root, and outside it.
 */
const templateOf = ({ bin, version }) => {
  const name = `seawall-postgres-${version}-${hash("sha256", bin).slice(0, 8)}-${process.getuid?.()}`
  return join(import.meta.dirname, "../../node_modules/.cache", name)
}

const anyoneCanEnter = (folder) =>
  (fs.statSync(folder).mode & 1) === 1 && (dirname(folder) === folder || anyoneCanEnter(dirname(folder)))

/** A new folder that the server's user can reach. */
export const makeFolder = () => {
  const parent = !isRoot || anyoneCanEnter(fs.realpathSync(tmpdir())) ? tmpdir() : "/tmp"
  const folder = fs.mkdtempSync(join(parent, "seawall-postgres-"))
  if (isRoot) fs.chownSync(folder, NOBODY, NOBODY)
  return folder
}

const handOver = (path) => {
  fs.chmodSync(path, 0o700)
  if (isRoot) fs.chownSync(path, NOBODY, NOBODY)
}

const copyAndHandOver = (from, to) => {
  if (fs.statSync(from).isDirectory()) {
    fs.mkdirSync(to)
    for (const name of fs.readdirSync(from)) copyAndHandOver(join(from, name), join(to, name))
  } else fs.copyFileSync(from, to)
  handOver(to)
}

const keepAsTemplate = (data, template) => {
  const draft = `${template}-${process.pid}`
  try {
    fs.cpSync(data, draft, { recursive: true })
    fs.renameSync(draft, template)
  } catch {
    // Another process was first, or node_modules is read-only.
    fs.rmSync(draft, { recursive: true, force: true })
  }
}

/** Makes the data folder in one from `makeFolder`. initdb runs once for a checkout, and its work is copied from then on. */
export const makeData = async (postgres, folder) => {
  const [data, template] = [join(folder, "data"), templateOf(postgres)]
  if (fs.existsSync(template)) copyAndHandOver(template, data)
  else {
    const passwordFile = join(folder, "password")
    fs.writeFileSync(passwordFile, PASSWORD)
    handOver(passwordFile)
    const flags = ["--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync"]
    try {
      await promisify(execFile)(
        join(postgres.bin, "initdb"),
        [`--pgdata=${data}`, `--username=${USER}`, `--pwfile=${passwordFile}`, ...flags],
        { ...runAs, cwd: folder, env: { LC_ALL: "C", TZ: "UTC" } }
      )
    } catch (cause) {
      if (!isRoot || cause.code !== "EACCES") throw cause
      throw new Error(`Under root, Postgres runs as nobody, who cannot run the programs in ${postgres.bin}.`, { cause })
    }
    keepAsTemplate(data, template)
  }
  return data
}

/** Makes the data folder of a standby that follows the server at `url`. */
export const copyAsStandby = async (postgres, folder, url) => {
  const data = join(folder, "data")
  const flags = [`--pgdata=${data}`, `--dbname=${url}`, "--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
  await promisify(execFile)(join(postgres.bin, "pg_basebackup"), flags, { ...runAs, cwd: folder, env: { LC_ALL: "C" } })
  return data
}
