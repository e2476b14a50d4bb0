import { execFileSync } from "node:child_process"
import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { afterAll } from "vitest"

/**
 * Makes certificates with openssl, in a folder that goes when the surrounding suite ends. Each has its `paths` and its
 * `pem`, both as `{ cert, key }`, and is made when it is first asked for.
 */
export const certificates = (openssl) => {
  let folder
  const made = new Map()
  afterAll(() => folder && rmSync(folder, { recursive: true }))

  const make = (name, ...more) => {
    folder ??= mkdtempSync(join(tmpdir(), "seawall-"))
    const paths = { cert: join(folder, `${name}.pem`), key: join(folder, `${name}.key`) }
    const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", paths.key]
    if (!made.has(name)) {
      execFileSync(openssl, ["req", "-x509", ...key, "-out", paths.cert, "-subj", `/CN=${name}`, ...more], {
        stdio: "pipe"
      })
      made.set(name, { paths, pem: { cert: readFileSync(paths.cert, "utf8"), key: readFileSync(paths.key, "utf8") } })
    }
    return made.get(name)
  }

  const authority = (name = "authority") => make(name)
  const issue = (name, altNames = "IP:127.0.0.1,IP:::1,DNS:localhost", { paths } = authority()) =>
    make(
      name,
      "-CA",
      paths.cert,
      "-CAkey",
      paths.key,
      "-addext",
      `subjectAltName=${altNames}`,
      "-addext",
      "basicConstraints=CA:FALSE"
    )
  return { authority, issue }
}
