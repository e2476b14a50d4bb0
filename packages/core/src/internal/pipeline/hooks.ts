export type { CallOptions, Classifier, Hooks, Outcome } from "../../Policy.ts" // MOVED
