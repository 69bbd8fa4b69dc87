# Writes the R files of this folder from invented values. Run here: Rscript make.R
# The workbooks are the table of tests/reader_samples.py (run it for areas.xlsx), saved again by LibreOffice:
#   soffice --headless --convert-to xls areas.xlsx; soffice --headless --convert-to ods areas.xlsx
areas <- data.frame(
  code = c("01001", "01003", "NA", "10005"),
  name = factor(c("\u00c9vora", "Gm\u00fcnd", "S\u00e3o Jo\u00e3o", "Beja")),
  n = c(12L, 7L, 30L, 5L),
  y = c(1.5, NA, -0.25, 1234.5678)
)
saveRDS(areas, "areas.rds")
saveRDS(areas, "areas_xz_version2.rds", compress = "xz", version = 2)
saveRDS(areas, "areas_ascii.rds", ascii = TRUE)
model <- function(x) x + 1
save(areas, model, file = "areas.RData", compress = "bzip2")
kinds <- data.frame(
  flag = c(TRUE, NA, FALSE), day = as.Date(c("2024-01-31", NA, "1999-12-01")), serial = 1:3,
  text = c("a", NA, ""), digits = as.character(1:3), level = factor(c("low", NA, "high"), c("low", "high")),
  row.names = c("north", "south", "west")
)
save(areas, kinds, file = "two.RData")
saveRDS(1:10, "vector.rds")
