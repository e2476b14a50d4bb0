export { applyPatch, longForm } from "./make.ts" // MOVED
