export { bulkhead } from "../stack/settings.ts" // MOVED
