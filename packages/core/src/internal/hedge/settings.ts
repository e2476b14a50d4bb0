export { hedge } from "../stack/settings.ts" // MOVED
