export { adaptive } from "../stack/settings.ts" // MOVED
