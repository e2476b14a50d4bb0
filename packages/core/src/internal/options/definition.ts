export { define, type Definition } from "./fields.ts" // MOVED
