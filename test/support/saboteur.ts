/**
 * Loaded before a program, it has the program killed with SIGKILL at the moment that `KILL_AT` describes. It changes
 * nothing else, so the moment is exact however fast the machine is.
 */
import fs from "node:fs"
import { syncBuiltinESMExports } from "node:module"

const plan = JSON.parse(process.env.KILL_AT)
const die = () => process.kill(process.pid, "SIGKILL")
const { open, rename } = fs.promises
let files = 0

fs.promises.open = async (path, ...rest) => {
  const file = await open(path, ...rest)
  if (!String(path).endsWith(".tmp") || ++files !== plan.file || plan.moment !== "write") return file
  const write = file.write.bind(file)
  let left = plan.bytes
  file.write = async (bytes, offset) => {
    const result = await write(bytes, offset, Math.min(left, bytes.length - offset))
    if ((left -= result.bytesWritten) === 0) die()
    return result
  }
  return file
}

fs.promises.rename = async (from, to) => {
  if (files === plan.file && plan.moment === "beforeRename") die()
  await rename(from, to)
  if (files === plan.file && plan.moment === "afterRename") die()
}
syncBuiltinESMExports()

let lines = 0
process.stdout.write = (text) => {
  fs.writeSync(1, text)
  if (plan.moment === "computing" && ++lines === plan.lines) die()
  return true
}
