/** A gateway in a process of its own, under load and every kind of fault. `SOAK_SECONDS` changes how long. */
import type { Suite } from "../harness/suite.ts"

const GATEWAY = "the gateway"

const mustBeZero = [
  "permits held at the end",
  "queue places held at the end",
  "targets' attempts running at the end",
  "cache lookups running at the end",
  "clients' connections open at the end",
  "upstream connections open at the end",
  "wrong answers",
  "requests never answered",
  "pools that do not serve afterwards"
]

export const suite: Suite = {
  title: "a gateway under injected faults",
  rounds: 1,
  contenders: { [GATEWAY]: { run: async () => (await import("./soak/run.ts")).soak() } },
  targets: (median) => [
    {
      claim: "heap in the last quarter, over the second quarter's",
      ratio: median(GATEWAY, "MB in the last quarter") / median(GATEWAY, "MB in the second quarter"),
      atMost: 1.05
    },
    { claim: "seconds", value: median(GATEWAY, "seconds"), atLeast: 300 },
    {
      claim: "share of the requests that were answered 200",
      value: median(GATEWAY, "answered 200") / median(GATEWAY, "requests"),
      atLeast: 0.5
    },
    {
      claim: "answers cut off, over those that an upstream broke off",
      ratio:
        median(GATEWAY, "cut off") /
        (median(GATEWAY, "upstream answers half, and dies") + median(GATEWAY, "upstream answers half, and hangs")),
      atMost: 1
    },
    ...mustBeZero.map((claim) => ({ claim, value: median(GATEWAY, claim), atMost: 0 })),
    { claim: "times that the rarest fault or defence was seen", value: median(GATEWAY, "the rarest"), atLeast: 1 }
  ]
}
