/** Opens and checks the access log's file. */
import type { InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import { constants } from "node:fs"
import { access, type FileHandle, open, stat } from "node:fs/promises"
import { dirname } from "node:path"
import { invalidOption } from "../config/tlsFiles.ts"

const reasons = new Map<unknown, string>([
  ["ENOENT", "its folder does not exist"],
  ["ENOTDIR", "its folder does not exist"],
  ["EISDIR", "it is a folder"],
  ["EACCES", "this user may not write there"],
  ["EROFS", "the file system is read-only"],
  ["ENXIO", "nothing is reading that pipe"]
])

export const codeOf = (error: unknown): string => String(Predicate.hasProperty(error, "code") ? error.code : error)

const cannotOpen = (path: string, code: string): InvalidOptions =>
  invalidOption("accessLog", `cannot be written to ${JSON.stringify(path)}: ${reasons.get(code) ?? code}`)

// Without O_NONBLOCK, a named pipe that nobody reads would hold up the open, and later the process's exit.
const APPEND = constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | (constants.O_NONBLOCK ?? 0)

/** Opens the access log's file until the scope closes. */
export const openLog = (path: string): Effect.Effect<FileHandle, InvalidOptions, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.tryPromise({ try: () => open(path, APPEND, 0o640), catch: (error) => cannotOpen(path, codeOf(error)) }),
    (file) => Effect.ignore(Effect.tryPromise(() => file.close()))
  )

/** Fails as `openLog` would, without making the file. */
export const checkLog = (path: string): Effect.Effect<void, InvalidOptions> =>
  Effect.tryPromise({
    async try() {
      const found = await stat(path).catch((error) => (codeOf(error) === "ENOENT" ? undefined : Promise.reject(error)))
      if (found?.isDirectory()) throw { code: "EISDIR" }
      await access(found === undefined ? dirname(path) : path, constants.W_OK)
    },
    catch: (error) => cannotOpen(path, codeOf(error))
  })

/** Whether a path still names an open file, which it does not once that has been rotated or removed. */
export const isSameFile = (path: string, file: FileHandle): Effect.Effect<boolean> =>
  Effect.promise(() =>
    Promise.all([stat(path, { bigint: true }), file.stat({ bigint: true })]).then(
      ([a, b]) => a.dev === b.dev && a.ino === b.ino,
      () => false
    )
  )
