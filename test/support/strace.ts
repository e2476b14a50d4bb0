/** Real faults in another process, through strace. */
import { describeWith } from "./programs.ts"

/**
 * A `describe` whose suite is given `inject(path, calls, fault)`. That goes before a command, and returns the system
 * `calls` on `path`, or on any file, the `fault`, such as "error=EIO" or "signal=KILL:when=3".
 * Each of those calls is printed on stderr.
 */
export const describeWithFaults = (title, suite) =>
  describeWith("strace", title, (strace) =>
    suite((path, calls, fault) => [
      strace,
      "-fqq",
      ...(path === undefined ? [] : ["-P", path]),
      `--trace=${calls}`,
      `--inject=${calls}:${fault}`
    ])
  )
