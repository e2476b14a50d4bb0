export { retry } from "../stack/settings.ts" // MOVED
