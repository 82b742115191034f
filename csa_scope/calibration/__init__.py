"""Analysis of calibration measurements. Nothing here touches a device."""
