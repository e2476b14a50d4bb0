/** The process of one contender for one round. It sends its figures to its parent. */
import { load } from "./load.ts"

const [suite = "", contender = ""] = process.argv.slice(2)
const figures = await (await load(suite))?.contenders[contender]?.run()
if (figures === undefined) throw new Error(`The suite ${suite} has no contender ${contender}.`)
// Run by hand, as under a profiler, it has no parent.
if (process.send === undefined) console.log(figures)
else await new Promise((resolve) => process.send?.(figures, resolve))
process.exit(0)
