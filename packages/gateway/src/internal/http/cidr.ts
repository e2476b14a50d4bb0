// MOVED
export { readNetwork } from "./clientAddress.ts"
