export { formatDuration as show } from "../config/fields.ts" // MOVED
