#!/usr/bin/env node
// This file uses old syntax and loads nothing else, so that an old Node gets a clear error.
import { readFileSync } from "fs"

const manifest = JSON.parse(readFileSync(new URL("../package.json", import.meta.url), "utf8"))
const needed = manifest.engines.node.replace(">=", "")
const rank = (version) => version.split(".").reduce((sum, part) => sum * 1000 + parseInt(part, 10), 0)

if (rank(process.versions.node) < rank(needed)) {
  console.error(
    `seawall needs Node ${needed} or later, and this is Node ${process.versions.node}. ` +
      'Get a newer one from https://nodejs.org, or run "npm install --save-dev node@24" and then "npx seawall".'
  )
  process.exitCode = 1
} else {
  import("#cli").then((cli) => cli.main(manifest.version))
}
