import { describe } from "vitest";
import { useTemporaryStateFolder } from "../support/system-area-device.js";
import { GROWING, itSurvivesPowerLoss } from "./crash-simulation.js";

useTemporaryStateFolder();

describe("a blob that grows and shrinks", () => itSurvivesPowerLoss(GROWING));
