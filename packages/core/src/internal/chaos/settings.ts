export { chaos } from "../stack/settings.ts" // MOVED
